"""From a file or a DataFrame to measurements. Nothing here knows of methods."""
