from django.urls import path
from orders import views

urlpatterns = [
    path("orders", views.place_order),
    path("orders/<slug:reference>", views.show_order),
]
