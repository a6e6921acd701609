"""The likelihood of the CMB map given a kSZ map, with the primary CMB integrated out."""
