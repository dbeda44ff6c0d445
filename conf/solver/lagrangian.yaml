name: lagrangian
