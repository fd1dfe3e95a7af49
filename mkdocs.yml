# `mkdocs build` writes the manual to build/site; `mkdocs serve` shows it. Neither needs a network.
site_name: ehijax
site_description: Halo-independent analysis of dark-matter direct detection, in JAX
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: /site/*.py
watch: [ehijax, notebooks, README.md, CHANGELOG.md, CONTRIBUTING.md]

# docs/site/pages.py adds index.md, the tutorials, the reference and the last two pages.
nav:
  - Home: index.md
  - Tutorials: []
  - Using it:
      - Library: library.md
      - Command line: command-line.md
      - Detector format: detector-format.md
      - Catalogue: catalogue.md
      - Interactions: interactions.md
      - Operators: operators.md
      - Limits: limits.md
      - Annual modulation: modulation.md
      - Statistics: statistics.md
      - Predictions: predictions.md
      - Halos: halos.md
      - A collaboration's release: releases.md
      - A forecast: forecasts.md
      - Result files and plots: result-files.md
      - Running: running.md
      - Clusters: clusters.md
  - How it works:
      - Method: method.md
      - Glossary: glossary.md
      - Derivation: derivation.md
      - Response: response.md
      - Validation: validation.md
      - Performance: performance.md
  - Reference: reference.md
  - Project:
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
      - Changelog: CHANGELOG.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site/style.css]

hooks: [docs/site/pages.py, docs/site/formulas.py]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that the pages have when they are read in the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: null
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
