# A master and three chunkservers on one machine: see docs/reference/packages.md.
# Any option of a server is a GFSFS_* variable here.
x-common: &common
  image: localhost/gfsfs
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

x-health: &health
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 1m

x-chunkd: &chunkd
  <<: *common
  command: [gfsfs-container, chunkd]
  environment:
    GFSFS_DATA: /var/lib/gfsfs/chunkd
    GFSFS_LISTEN: 0.0.0.0:7701
    GFSFS_MASTER: master
  healthcheck:
    <<: *health
    test: [CMD-SHELL, gfsfs-container chunkd-health]
  depends_on:
    master: {condition: service_healthy}
  restart: unless-stopped

services:
  master:
    <<: *common
    build:
      context: ../..
      dockerfile: packaging/container/Containerfile
    hostname: master
    command: [gfsfs-master]
    environment:
      GFSFS_DATA: /var/lib/gfsfs/master
      GFSFS_LISTEN: 0.0.0.0:7700
    volumes:
      - master:/var/lib/gfsfs/master
    healthcheck:
      <<: *health
      test: [CMD-SHELL, gfsfs-container master-health]
    restart: unless-stopped

  # Runs once, and leaves the chunkservers' credentials in the volume `join`.
  credentials:
    <<: *common
    command: [gfsfs-container, credentials]
    environment:
      GFSFS_MASTER: master
    volumes:
      - master:/var/lib/gfsfs/master:ro
      - join:/var/lib/gfsfs/join
    depends_on:
      master: {condition: service_healthy}
    restart: on-failure

  chunkd1:
    <<: *chunkd
    hostname: chunkd1
    volumes:
      - chunkd1:/var/lib/gfsfs/chunkd
      - join:/var/lib/gfsfs/join:ro

  chunkd2:
    <<: *chunkd
    hostname: chunkd2
    volumes:
      - chunkd2:/var/lib/gfsfs/chunkd
      - join:/var/lib/gfsfs/join:ro

  chunkd3:
    <<: *chunkd
    hostname: chunkd3
    volumes:
      - chunkd3:/var/lib/gfsfs/chunkd
      - join:/var/lib/gfsfs/join:ro

volumes:
  master:
  join:
  chunkd1:
  chunkd2:
  chunkd3:
