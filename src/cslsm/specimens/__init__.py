"""Generated volumes: the heart, and the variety that training needs."""
