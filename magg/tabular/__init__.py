"""Operations on plain data: the rows of NumPy arrays, and the columns of pandas tables."""
