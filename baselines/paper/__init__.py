"""The study of Shen, Gu, Cassidy, Lin and Ni (arXiv 2403.08230), which `busgym reproduce` runs."""
