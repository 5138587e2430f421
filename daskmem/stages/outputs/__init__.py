"""From the fields' alm to maps and files."""
