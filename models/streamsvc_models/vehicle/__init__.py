"""What a vehicle is: its file, its traits and its fuel."""
