name: energy
curve: null  # quoted forwards: a file, or {2025-01: 96.5, 2025-02: 91.0}; with several variables, one for each by name
country: null  # whose public holidays count as Sundays, such as DE or AU-NSW
