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
  - How to:
      - Set a limit with your own halo: halos.md
      - Use dates and moving halos: time.md
      - Add capture in the Sun: sun.md
      - Describe your own detector: own-detector.md
      - Use a collaboration's release: releases.md
      - Go below a GeV: electrons.md
      - Make a forecast: forecasts.md
      - Predict another detector's events: predictions.md
      - Fit an annual modulation: modulation.md
      - Use your own sampler: samplers.md
      - Run on a cluster: clusters.md
      - Gallery: gallery.md
  - Reference:
      - What the results mean: method.md
      - Command line: command-line.md
      - Library: library.md
      - Every public name: reference.md
      - Detector format: detector-format.md
      - Catalogue: catalogue.md
      - Interactions: interactions.md
      - Operators: operators.md
      - Limits: limits.md
      - Statistics: statistics.md
      - Result files and plots: result-files.md
      - Running: running.md
  - Theory and checks:
      - Derivation: derivation.md
      - Response: response.md
      - Accuracy, solvers and toys: numerics.md
      - Glossary: glossary.md
      - Validation: validation.md
      - Sources: sources.md
      - Performance: performance.md
  - Project:
      - Architecture: architecture.md
      - Extending: extending.md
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
