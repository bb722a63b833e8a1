export type DashboardApi = object
