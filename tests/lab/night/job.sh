#!/bin/sh
# The one program that the night's agents may run without an approval. Its first argument says what it does.
case $1 in
build) # Works for $2 seconds in short-lived children, and prints nothing until the end.
    end=$(($(date +%s) + $2))
    while [ "$(date +%s)" -lt $end ]; do
        awk 'BEGIN { for (i = 0; i < 3000000; i++) sum += i }'
        sleep 1
    done
    ;;
serve) # Writes a server's log for $2 seconds.
    for _ in $(seq "$2"); do
        echo 'GET /healthz 200'
        sleep 1
    done
    ;;
detach) nohup "$0" serve "$2" > "$HOME/server.log" 2>&1 & ;;
hang) sleep 86400 ;;
write) echo 'done' > "$2" ;;
test) echo "$(cat progress 2> /dev/null) tests pass" ;;
edit) echo "$2" > progress ;;
esac
echo "The job has finished: $*"
