"""What every wing uses: shapes, checks, guarded arithmetic, devices and ranks."""
