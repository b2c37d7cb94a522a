"""The density at single points, in the user's units: best fits, their profiles, and other people's samplers."""
