"""What every layer uses: errors and notices, and the digest that tells this code from any other."""
