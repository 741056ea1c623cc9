"""Video files, network streams, cameras, animations and folders of frames."""
