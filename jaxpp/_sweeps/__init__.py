"""Host-side studies: grids, chunks, devices, storage and labelled results."""
