# The manual, which `make docs` builds in site/. tools/site/hooks.py brings in the pages.
site_name: pybjme
site_description: Sparse exploratory item factor analysis for Python, R and the command line
docs_dir: tools/site
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [tools/site/hooks.py]
strict: true
validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

nav:
  - Home: README.md
  - Getting started:
      - In Python: docs/start-python.md
      - In R: docs/start-r.md
      - On the command line: docs/start-command-line.md
  - Questions:
      - How many factors?: docs/number-of-factors.md
      - Do response styles matter?: docs/response-styles.md
      - Does the model fit?: docs/model-fit.md
      - Do groups differ?: docs/groups.md
      - What do I report?: docs/reporting.md
  - Vignettes:
      - Overview: vignettes/README.md
      - From a questionnaire to a paper: vignettes/questionnaire_to_paper.md
      - From a survey export to a report: vignettes/survey_to_report.md
      - The Big Five in SPI: vignettes/big_five.md
      - bjme for R users: vignettes/bjme_for_r_users.md
      - bjme, mirt and lvmcomp: vignettes/bjme_mirt_lvmcomp.md
  - Method and evidence:
      - Method: docs/method.md
      - Accuracy: docs/accuracy.md
      - Performance: docs/performance.md
      - The paper's studies: docs/studies.md
  - Reference:
      - Data: docs/data.md
      - Plots and the report: docs/plots-and-report.md
      - R: docs/r.md
      - Command line: docs/command-line.md
      - Saved fits: docs/file-format.md
      - Python API:
          - Overview: docs/api.md
          - Fitting: reference/fitting.md
          - The fitted model: reference/results.md
          - Reading and simulating: reference/data.md
          - Errors and warnings: reference/errors.md
          - pybjme.plots: reference/plots.md
          - pybjme.metrics: reference/metrics.md
          - pybjme.datasets: reference/datasets.md
          - pybjme.r: reference/r.md
          - pybjme.sklearn: reference/sklearn.md
  - Project:
      - Changes: CHANGELOG.md
      - Contributing: CONTRIBUTING.md
      - Architecture: docs/architecture.md

theme:
  name: material
  font: false # web fonts would need the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [assets/manual.css]
extra:
  # Named so that the offline plugin does not fetch a script for the same purpose.
  polyfills: [assets/iframe-worker.js]

plugins:
  - search:
      separator: '[\s\-,:=.()\[\]"`]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
