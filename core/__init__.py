"""What every job stands on. Nothing here imports the rest of Equipoise."""
