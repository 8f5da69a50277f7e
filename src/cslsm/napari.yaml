name: napari-cslsm
display_name: CS-LSM
visibility: public
categories: [Acquisition, Image Processing, IO]
contributions:
  commands:
    - id: napari-cslsm.reconstruct
      title: Reconstruct a volume
      python_name: cslsm.plugin.docks.reconstruct:ReconstructWidget
    - id: napari-cslsm.compare
      title: Compare denoisers
      python_name: cslsm.plugin.docks.compare:CompareWidget
    - id: napari-cslsm.simulate
      title: Simulate shots
      python_name: cslsm.plugin.docks.simulate:SimulateWidget
    - id: napari-cslsm.read
      title: Open a stack or a reconstruction
      python_name: cslsm.plugin.contributions:get_reader
    - id: napari-cslsm.write
      title: Save an image or a reconstruction
      python_name: cslsm.plugin.contributions:write_layer
    - id: napari-cslsm.heart
      title: Generate a heart
      python_name: cslsm.plugin.contributions:heart
    - id: napari-cslsm.camera_heart
      title: Generate a heart on a real camera
      python_name: cslsm.plugin.contributions:camera_heart
    - id: napari-cslsm.beating_heart
      title: Generate a beating heart
      python_name: cslsm.plugin.contributions:beating_heart
  widgets:
    - command: napari-cslsm.reconstruct
      display_name: Reconstruct
    - command: napari-cslsm.compare
      display_name: Compare
    - command: napari-cslsm.simulate
      display_name: Simulate
  readers:
    - command: napari-cslsm.read
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.zarr", "*.dcimg", "*.png", "*.bmp", "*.npy", "*.npz",
        "*.mat", "*.h5", "*.hdf5", "*.hdf", "*.ims", "*.nc", "*.czi", "*.lif", "*.nd2",
      ]
      accepts_directories: true
  writers:
    - command: napari-cslsm.write
      display_name: OME image, with voxel size and any settings
      layer_types: [image]
      filename_extensions: [.ome.tif, .ome.zarr]
  sample_data:
    - command: napari-cslsm.heart
      key: heart
      display_name: Zebrafish heart
    - command: napari-cslsm.camera_heart
      key: camera_heart
      display_name: Heart with a real microscope's faults
    - command: napari-cslsm.beating_heart
      key: beating_heart
      display_name: Beating heart
