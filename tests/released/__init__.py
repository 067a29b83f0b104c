"""What released versions promised: their names, their programs and their files."""
