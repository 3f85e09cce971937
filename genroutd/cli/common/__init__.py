"""What the commands share: flags, their input files, and tables or JSON."""
