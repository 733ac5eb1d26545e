"""Reading and writing: data of every format, segment lists, line lists, noise curves and band stores."""
