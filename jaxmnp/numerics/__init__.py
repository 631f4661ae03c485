"""Normal functions, draws, small linear algebra, and the choice of devices."""
