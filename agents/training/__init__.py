"""What `busgym train` runs. Of the learners, only `sb3` imports PyTorch."""
