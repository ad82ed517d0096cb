"""From a problem's equations to a finite system of them. Knows no network."""
