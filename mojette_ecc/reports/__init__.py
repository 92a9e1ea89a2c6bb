"""What the library reports. The command's JSON has the same names."""
