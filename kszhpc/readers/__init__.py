"""Reading survey files: sky maps, catalogues and tables. See docs/survey-data.md."""
