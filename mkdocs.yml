site_name: magma
site_description: Forecast individuals and compare groups, from repeated measurements
site_dir: build/site
strict: true
use_directory_urls: false

# A page takes one line, and its first heading names it. A folder stands for all of its pages.
nav:
  - Home: index.md
  - tutorial.md
  - ideas.md
  - questions.md
  - Worked examples:
      - Overview: examples/index.md
      - examples/trial.md
      - examples/yes-or-no.md
      - examples/growth.md
      - examples/swimmer.md
      - examples/monitoring.md
      - examples/counts.md
      - examples/panel.md
  - Models:
      - choosing-a-model.md
      - kernels.md
      - learned-covariance.md
      - covariates-and-groups.md
      - other-outputs.md
      - several-outputs.md
      - clusters.md
      - scoring.md
  - Data and tools:
      - tables.md
      - files.md
      - plots.md
      - saved-models.md
      - command-line.md
      - distributed.md
  - Help:
      - installing.md
      - troubleshooting.md
      - mixed-models.md
      - magmaclustr.md
  - Background:
      - method.md
      - accuracy.md
      - calibration.md
      - performance.md
      - paper.md
  - API: api/
  - contributing.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks.py
  - docs/run_examples.py

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve-cumulative
  palette:
    primary: deep orange
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
    - toc.integrate

extra_css:
  - assets/site.css

markdown_extensions:
  - md_in_html
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]

plugins:
  - search:
      separator: '[\s\-.,:()=]+'
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/docstrings.py]
            docstring_options:
              warn_missing_types: false
            # A class's docstring lists its fitted attributes, so they get no entries of their own.
            filters: ["!^_", "!_$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_toc: true
