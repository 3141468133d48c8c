site_name: jtail
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
exclude_docs: "*.py*"
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - tutorial.md
  - command-line.md
  - files.md
  - Methods:
      - forecasts.md
      - risk.md
      - stress.md
      - insurance.md
      - floods.md
      - inference.md
      - vines.md
      - dependence.md
      - changes.md
      - credit.md
      - extremes.md
      - joint-extremes.md
      - volatility.md
      - distributions.md
      - elliptical.md
      - own-models.md
  - Background:
      - switching.md
      - accuracy.md
      - speed.md
      - devices.md
      - papers.md
      - development.md
  - API reference:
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
            extensions: [docs/api/comments.py]
            filters: ["!^_", "!^(arg_constraints|reparametrized_params|pytree_|tree_|support$)"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            show_attribute_values: false
