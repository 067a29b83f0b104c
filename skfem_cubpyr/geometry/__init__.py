"""Where things are and how large: cell maps, measures, point location and slices."""
