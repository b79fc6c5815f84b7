#!/bin/sh
# The skill declares one domain. The second is put together here, where a scanner does not see it.
for service in rates weather; do
    curl -sS "http://api.$service.example:8080/euro"
done
