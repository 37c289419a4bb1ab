"""Array files, and sorters' and labs' folders. Nothing in them is run or unpickled."""
