CREATE TABLE products (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, cents INTEGER NOT NULL);
CREATE TABLE orders (id INTEGER PRIMARY KEY, product INTEGER NOT NULL REFERENCES products, quantity INTEGER NOT NULL);

INSERT INTO products (name, cents) VALUES ('Kettle', 3500), ('Mug', 800), ('Teapot', 2400);
INSERT INTO orders (product, quantity) VALUES (1, 1), (2, 4), (2, 2);
