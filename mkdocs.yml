site_name: napari-cslsm
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.snippets:
      base_path: !relative $config_dir
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false # Settings has no static signature; the tests check the names
            extensions: [docs/docstrings.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started:
      - Installation: installation.md
      - Tutorial: index.md
      - Examples: examples.md
      - Glossary: glossary.md
  - Guides:
      - Denoisers and parameters: denoisers.md
      - Microscope data: microscope.md
      - Assessing a result: assessment.md
      - Fine-tuning: fine-tuning.md
      - Recordings and clusters: recordings.md
      - Heartbeats: heartbeats.md
      - Your own denoiser: own-denoiser.md
  - Reference:
      - Files: files.md
      - Command line: command.md
      - Python overview: python.md
      - API reference: api.md
  - Background:
      - The method: method.md
      - The bundled models: models.md
      - Results: results.md
      - Performance: performance.md
      - Architecture: architecture.md
