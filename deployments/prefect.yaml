# Prefect deployments for a cipherfill study; `cipherfill study init` writes this file.
# Only the coordinator has schedules: one opens runs, and one prunes old runs.
# A site that uses `cipherfill site join --wait` needs no deployment. Deploy a site only if it has a worker.
name: "registry"

# Workers run the cipherfill that is installed beside them, and fetch no code.
pull: []

deployments:
  - name: "registry-coordinator"
    entrypoint: cipherfill.flows.deployed.coordinate
    tags: ["study:registry", "coordinator"]
    work_pool:
      name: "registry-coordinator"
    schedules:
      - cron: "0 2 * * 1"
        timezone: UTC

  - name: "registry-coordinator-prune"
    entrypoint: cipherfill.flows.deployed.prune
    tags: ["study:registry", "coordinator"]
    work_pool:
      name: "registry-coordinator"
    parameters:
      older_than: 90  # days
    schedules:
      - cron: "0 4 1 * *"
        timezone: UTC

  - name: "registry-lyon"
    entrypoint: cipherfill.flows.deployed.join
    tags: ["study:registry", "site:lyon"]
    work_pool:
      name: "registry-lyon"

  - name: "registry-lille"
    entrypoint: cipherfill.flows.deployed.join
    tags: ["study:registry", "site:lille"]
    work_pool:
      name: "registry-lille"

  - name: "registry-paris"
    entrypoint: cipherfill.flows.deployed.join
    tags: ["study:registry", "site:paris"]
    work_pool:
      name: "registry-paris"

  - name: "registry-nantes"
    entrypoint: cipherfill.flows.deployed.join
    tags: ["study:registry", "site:nantes"]
    work_pool:
      name: "registry-nantes"
