"""What raincast needs of the machine: files, memory, cores, signals and the terminal."""
