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
      - Overview: index.md
      - Installation: installation.md
      - Glossary: glossary.md
  - A day's work:
      - 1. At the microscope: live.md
      - 2. A first look: first-look.md
      - 3. Choosing settings: window.md
      - 4. The whole recording: recordings.md
      - Heartbeats: heartbeats.md
      - 5. An experiment: experiment.md
  - Questions:
      - Which denoiser, which R, what can go wrong: results.md
      - How long, how much disk: performance.md
  - Guides:
      - Calibration: microscope.md
      - Denoisers and parameters: denoisers.md
      - Assessing a result: assessment.md
      - Fine-tuning: fine-tuning.md
      - Your own denoiser: own-denoiser.md
      - Examples: examples.md
  - Reference:
      - Files: files.md
      - Command line: command.md
      - Python overview: python.md
      - API reference: api.md
  - Background:
      - The method: method.md
      - The bundled models: models.md
      - Architecture: architecture.md
