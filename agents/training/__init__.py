"""What `busgym train` runs. Only the modules named `sb3_*` import PyTorch."""
