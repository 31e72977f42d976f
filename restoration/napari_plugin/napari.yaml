name: osga-torch
display_name: OSGA
contributions:
  commands:
    - id: osga-torch.restore
      python_name: restoration.napari_plugin.widget:RestoreWidget
      title: Restore a stack
  widgets:
    - command: osga-torch.restore
      display_name: Restore
