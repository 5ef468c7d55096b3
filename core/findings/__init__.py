"""Likely mistakes in a site's table. They are looked for at the site, and cost no privacy."""
