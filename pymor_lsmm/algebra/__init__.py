"""Taylor arithmetic, Jordan forms, polynomials and differences."""
