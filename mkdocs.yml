site_name: jtail
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - Guides:
      - market-risk.md
      - insurance.md
      - floods.md
      - credit.md
      - own-models.md
  - More ways in:
      - examples.md
      - switching.md
  - Input and output:
      - command-line.md
      - files.md
  - Risk:
      - forecasts.md
      - risk.md
      - stress.md
      - losses.md
      - credit-models.md
      - simulation.md
  - Extremes:
      - extremes.md
      - joint-extremes.md
      - dependence.md
      - numpyro.md
  - Models:
      - distributions.md
      - inference.md
      - volatility.md
      - vines.md
      - changes.md
      - elliptical.md
  - Background:
      - accuracy.md
      - speed.md
      - devices.md
      - papers.md
      - development.md
  - API reference:
      - api/index.md
      - api/distributions.md
      - api/inference.md
      - api/risk.md
      - api/dependence.md
      - api/extremes.md
      - api/io.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            filters: ["!^_", "!^(arg_constraints|reparametrized_params|pytree_|tree_|support$)"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            show_attribute_values: false
