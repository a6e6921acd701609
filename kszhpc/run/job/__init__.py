"""What every long command needs: a plan, a directory, progress and restarts."""
