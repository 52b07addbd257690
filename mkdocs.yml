site_name: lobtactic
site_description: A limit-order-book execution environment with an exact optimum
use_directory_urls: false # so that site/index.html opens from the disk
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [wide.css]
nav:
  - Quick start: index.md
  - Installing: install.md
  - Tutorials:
      - Score your own agent: tutorials/own-agent.md
      - From market data to orders: tutorials/data-to-tactic.md
  - The benchmark:
      - model.md
      - env.md
      - solver.md
      - policies.md
      - large-orders.md
      - agents.md
      - tracks.md
      - libraries.md
      - sweeps.md
      - offline.md
  - Your own data:
      - market-data.md
      - calibration.md
      - replay.md
      - tuning.md
      - trading.md
  - Reference:
      - glossary.md
      - formats.md
      - api.md
      - checks.md
      - performance.md
      - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_root_heading: true
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
