"""Band extraction from data that hold far more than one search needs: strain, SFTs and SFDBs."""
