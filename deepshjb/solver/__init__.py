"""The referee. Methods propose policies; it validates them, keeps the best, stops, and gives the verdict."""
