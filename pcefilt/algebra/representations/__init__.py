"""The interface `Distribution`, which holds a random path, and its forms: a series, weighted nodes, a pushforward."""
