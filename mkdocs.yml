site_name: fairminmax
site_description: Train PyTorch classifiers to serve their worst-off group.
use_directory_urls: false # So that site/index.html opens from the disk.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [fairminmax]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as GitHub makes, so that links work in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false}
            extensions: [docs/site_hooks.py:FencedExamples]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - getting-started.md
  - how-it-works.md
  - coming-from.md
  - Training:
      - tables.md
      - estimator.md
      - text-and-images.md
      - requirements.md
      - after-deployment.md
      - troubleshooting.md
  - Your own network:
      - training-loop.md
      - frameworks.md
      - options.md
  - Measuring:
      - reports.md
      - metrics.md
      - dashboards.md
      - certificates.md
  - Evidence:
      - results.md
      - paper.md
  - Reference:
      - command.md
      - api.md
      - Signatures:
          - reference/optim.md
          - reference/training.md
          - reference/evaluation.md
          - reference/data.md
          - reference/reporting.md
          - reference/integrations.transformers.md
          - reference/integrations.lightning.md
          - reference/online.md
          - reference/errors.md
      - datasets.md
  - contributing.md
