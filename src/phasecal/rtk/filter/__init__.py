"""From single differences to float and fixed estimates."""
