from unlap_services.cli.main import main

main()
