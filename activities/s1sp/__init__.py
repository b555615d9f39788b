"""The SMETS1 Service Provider: reaches the devices, proves their keys, and secures them."""
