# `bash docs/site/build.sh` builds the site in build/site.
site_name: pydesign
site_description: Survey sampling on pandas
site_dir: build/site
use_directory_urls: false  # so that the pages also open straight from the disk
exclude_docs: |
  site/*
  !site/style.css

theme:
  name: material
  font: false  # no request leaves the site
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [site/style.css]

hooks: [docs/site/pages.py]
watch: [README.md, CHANGELOG.md, pydesign]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            line_length: 88
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# The hook adds the pages that are not files under docs/, and fills in the two empty sections.
nav:
  - Start:
      - Home: index.md
      - tutorial.md
      - from-r.md
      - changelog.md
  - Manual:
      - Analysing a survey file:
          - designs.md
          - files.md
          - labels.md
          - input.md
          - estimation.md
          - intervals.md
          - combining.md
          - models.md
          - imputation.md
          - repeated-surveys.md
          - publishing.md
          - dask.md
      - Running a survey:
          - schemes.md
          - draws.md
          - field-work.md
          - post-clusters.md
          - weighting.md
          - replicates.md
          - small-areas.md
          - storage.md
      - Judging and planning a design:
          - efficiency.md
          - planning.md
      - Reference:
          - glossary.md
          - references.md
          - performance.md
          - limits.md
          - architecture.md
  - Vignettes: []
  - API: []
