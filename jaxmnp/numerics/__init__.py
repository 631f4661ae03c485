"""Normal functions, draws, small linear algebra, and sums over blocks of cases."""
