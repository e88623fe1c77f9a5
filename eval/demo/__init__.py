"""The demo, on drawn shapes. Its pool needs no torch."""
