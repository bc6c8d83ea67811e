"""The experiment of Badiu, Saad and Coon (arXiv 1808.03643), repeated."""
