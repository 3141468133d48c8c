# Runs each R call of docs/switching.md on the ECB sample. From the repository's root:
#     Rscript tests/reference/switching.R > tests/reference/switching.json
suppressMessages({library(copula); library(evd)})
pdf(NULL)
set.seed(1)

rates <- read.csv("jtail/io/ecb_eur_fx.csv")
rates <- rates[rates$date >= "2019" & rates$date < "2023", c("USD", "GBP")]
x <- -100 * diff(log(as.matrix(rates)))
u <- pobs(x)
usd <- unname(x[, 1])
maxima <- apply(matrix(usd[1:1000], 20), 2, max)
time <- seq(-1, 1, length.out = 50)
point <- cbind(0.3, 0.7)
corr <- normalCopula(c(0.5, 0.2, -0.3), dim = 3, dispstr = "un")
tight <- list(reltol = 1e-14, maxit = 5000)

pairs <- list(
  gumbel = gumbelCopula(2), normal = normalCopula(0.5), t = tCopula(0.5, df = 4),
  rot180 = rotCopula(claytonCopula(2)), rot90 = rotCopula(claytonCopula(2), c(TRUE, FALSE)),
  rot270 = rotCopula(claytonCopula(2), c(FALSE, TRUE))
)
both <- function(fit) c(if (is.list(fit)) fit$estimate else coef(fit), sqrt(diag(vcov(fit))))
fit <- function(method) both(fitCopula(gumbelCopula(), u, method = method))
test <- function(x, ...) gofCopula(gumbelCopula(), x, verbose = FALSE, ...)
tied <- suppressWarnings(test(round(x * 4), N = 1, ties = TRUE))
joint <- mvdc(gumbelCopula(2), c("norm", "norm"), rep(list(list(mean = 0, sd = 1)), 2))
level <- fgev(maxima, prob = 0.1, control = tight)
invisible(capture.output(ends <- confint(profile(level, "quantile", conf = 0.97, mesh = 0.005))))
stability <- tcplot(usd, c(0.4, 0.6), nt = 2, control = tight)
chi <- chiplot(x, nq = 2, qlim = 1 - c(100.5, 50.5) / (nrow(x) + 1), trunc = FALSE)

values <- c(
  lapply(pairs, function(cop) {
    c(dCopula(point, cop, log = TRUE), pCopula(point, cop), cCopula(point, cop)[, 2], tau(cop))
  }),
  list(
    three = c(dCopula(c(0.3, 0.7, 0.5), gumbelCopula(2, dim = 3), log = TRUE), tau(gumbelCopula(2, dim = 3))),
    taus = tau(corr),
    rho = c(rho(pairs$normal), rho(pairs$gumbel)),
    lambda = c(lambda(pairs$gumbel), lambda(pairs$t)),
    iTau = iTau(gumbelCopula(), 0.4),
    pobs = u[1:3, ],
    mpl = fit("mpl"), ml = fit("ml"), itau = fit("itau"),
    gofCopula = suppressWarnings(test(x, N = 1))$statistic,
    gofTied = c(tied$statistic, tied$parameter),
    dMvdc = dMvdc(c(-1, 0.5), joint, log = TRUE),
    fitMvdc = both(fitMvdc(x, joint, c(0, 0.4, 0, 0.4, 1.3), optim.control = tight)),
    quantiles = c(qgev(0.99, 30, 8, 0.2), qgpd(0.99, 30, 8, 0.2)),
    fgev = both(fgev(maxima, control = tight)),
    nsloc = both(fgev(maxima, nsloc = time, control = tight)),
    profile = ends,
    fpot = both(fpot(usd, threshold = 0.5, control = tight)),
    mrlplot = mrlplot(usd, c(0.4, 0.6), nt = 2)$y[, 2],
    tcplot = c(stability$scales[, 2], stability$shapes[, 2]),
    exi = exi(usd, 0.5, r = 0),
    chi = chi$chi[, 2]
  )
)
numbers <- sapply(values, function(value) paste(sprintf("%.12g", value), collapse = ", "))
versions <- sprintf("copula %s, evd %s", packageVersion("copula"), packageVersion("evd"))
cat(sprintf('{\n"versions": "%s",\n', versions))
cat(paste(sprintf('"%s": [%s]', names(values), numbers), collapse = ",\n"), "\n}\n", sep = "")
