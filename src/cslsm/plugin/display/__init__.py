"""The workspace as layers, and layers as its inputs. It needs a `ViewerModel`, and no Qt."""
