site_name: napari-cslsm
theme: readthedocs
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Tutorial: index.md
  - Denoisers and parameters: denoisers.md
  - How far to trust a result: trust.md
  - Adapting the prior: adapt.md
  - Your own denoiser: own-denoiser.md
  - Files: files.md
  - Microscope data: microscope.md
  - Recordings and clusters: recordings.md
  - The method: method.md
  - The bundled models: models.md
  - Command reference: command.md
  - Python reference: python.md
  - Results: results.md
  - Performance: performance.md
  - Architecture: architecture.md
