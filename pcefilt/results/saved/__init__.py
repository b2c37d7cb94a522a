"""The saved forms of results and trackers, and their migrations."""
